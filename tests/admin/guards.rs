use crate::error_of;
use crate::support::*;

const JSON: (&str, &str) = ("Content-Type", "application/json");

#[test]
fn with_a_token_all_of_the_api_needs_it_and_nothing_else_does() {
    let site = Deployment::start(1, 0, "admin.token = 's3cret'");
    let address = site.keyway.admin_address();
    let document = site.keyway.get("/openapi.json");
    let mut routes = vec![("GET".to_owned(), "/api/v1/openapi.json"), ("GET".to_owned(), "/api/nothing")];
    for (path, methods) in document["paths"].as_object().unwrap() {
        routes.extend(methods.as_object().unwrap().keys().map(|method| (method.to_uppercase(), &path[..])));
    }
    for (method, path) in routes {
        let response = http(&address, &method, &path.replace(['{', '}'], ""), &[JSON], "{}").unwrap();
        assert_eq!(response.header("www-authenticate"), Some("Bearer"));
        error_of(response, 401);
    }

    let offer = |value| http(&address, "GET", "/api/v1/topology", &[("Authorization", value)], "").unwrap();
    for wrong in ["Bearer", "Bearer ", "Bearer s3cre", "Bearer s3crets3cret", "Basic s3cret", "s3cret"] {
        assert!(!error_of(offer(wrong), 401).contains("s3cre"));
    }
    offer("bearer s3cret").ok();
    for path in ["/healthz", "/readyz", "/metrics", "/"] {
        assert_eq!(http(&address, "GET", path, &[("Host", "keyway.test")], "").unwrap().status, 200);
    }
    let by_name = [("Host", "keyway.test"), ("Authorization", "Bearer s3cret")];
    assert_eq!(http(&address, "GET", "/api/v1/topology", &by_name, "").unwrap().ok()["frozen"], false);
}

#[test]
fn without_a_token_the_host_must_be_a_loopback_name() {
    let site = Deployment::start(1, 0, "");
    let ask = |method, path, host| {
        http(&site.keyway.admin_address(), method, path, &[("Host", host), JSON], "").unwrap()
    };
    for host in ["page.test", "localhost.page.test:9380", "127.0.0.1.page.test", ""] {
        assert!(error_of(ask("GET", "/api/v1/topology", host), 403).contains("token"));
        error_of(ask("POST", "/api/v1/freeze", host), 403);
    }
    for host in ["localhost", "localhost:9380", "127.0.0.1:9380", "[::1]:9380"] {
        assert_eq!(ask("GET", "/api/v1/topology", host).ok()["frozen"], false);
    }
}

#[test]
fn a_change_needs_a_content_type_that_a_foreign_page_cannot_send() {
    let site = Deployment::start(1, 0, "");
    let ask = |method, headers: &[_]| {
        http(&site.keyway.admin_address(), method, "/api/v1/freeze", headers, "{}").unwrap()
    };
    error_of(ask("POST", &[]), 415);
    for kind in ["text/plain", "application/x-www-form-urlencoded", "text/plain; x=application/json"] {
        error_of(ask("POST", &[("Content-Type", kind)]), 415);
    }
    let preflight =
        ask("OPTIONS", &[("Origin", "http://page.test"), ("Access-Control-Request-Method", "POST")]);
    assert_eq!((preflight.status, preflight.header("access-control-allow-origin")), (405, None));
    assert_eq!(site.keyway.get("/topology")["frozen"], false);
    assert_eq!(ask("POST", &[("Content-Type", "Application/JSON; charset=utf-8")]).ok()["frozen"], true);
}
