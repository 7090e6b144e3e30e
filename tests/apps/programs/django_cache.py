"""Django's own Redis cache, and sessions stored in it. Usage: django_cache.py PORT"""

import sys

from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

settings.configure(
    SECRET_KEY="test",
    CACHES={
        "default": {
            "BACKEND": "django.core.cache.backends.redis.RedisCache",
            "LOCATION": f"redis://127.0.0.1:{sys.argv[1]}",
        }
    },
)

cache.set("greeting", {"text": "hello"}, 600)
assert cache.get("greeting") == {"text": "hello"}
assert not cache.add("greeting", "other")
assert cache.touch("greeting", None)
assert cache.get_or_set("visits", 1) == 1
assert cache.incr("visits", 4) == 5

pages = {f"page:{number}": f"<p>{number}</p>" for number in range(100)}
assert cache.set_many(pages, 600) == []
assert cache.get_many([*pages, "absent"]) == pages
cache.delete_many(list(pages)[:50])
assert len(cache.get_many(pages)) == 50

session = SessionStore()
session["user"] = "ada"
session.create()
assert SessionStore(session.session_key)["user"] == "ada"

cache.clear()
assert cache.get_many(pages) == {}
