# docs/deployment.md shows how to run this image.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin keyway

FROM ${RUNTIME_IMAGE}
# For nodes and etcd whose certificates come from a public authority.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/keyway /usr/local/bin/
# The only place that keyway writes to. A new volume inherits this owner.
RUN install -d -o 65532 -g 65532 /var/lib/keyway
VOLUME /var/lib/keyway
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 6380 9380
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["keyway", "health"]
ENTRYPOINT ["keyway"]
CMD ["run", "--config", "/etc/keyway/proxy.toml"]
