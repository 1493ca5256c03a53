"""django-oscar with its stock apps and templates, as the driver needs it."""

import warnings
from typing import Any

import django
import oscar
import oscar.defaults
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.management import call_command
from django.db import connections

from benchmarks.applications.loading import warm
from benchmarks.applications.shop.data import PARTNER_USER, PIPELINE, STAFF_USER, load
from benchmarks.applications.shop.requests import REQUESTS, Shop
from pg_quotsel.deploy.sandbox import Sandbox

__all__ = ["REQUESTS", "connect", "load", "migrate"]

WARM_UP = """SELECT count(*) FROM catalogue_product p JOIN partner_stockrecord s
ON s.product_id = p.id WHERE p.id < 50 AND p.is_public AND s.price > 10"""
PROCESSORS = [
    "django.contrib.auth.context_processors.auth",
    "django.contrib.messages.context_processors.messages",
    "django.template.context_processors.request",
    "oscar.apps.checkout.context_processors.checkout",
    "oscar.apps.communication.notifications.context_processors.notifications",
    "oscar.apps.search.context_processors.search_form",
    "oscar.core.context_processors.metadata",
]
SETTINGS = {
    "ALLOWED_HOSTS": ["testserver"],
    "AUTHENTICATION_BACKENDS": ["oscar.apps.customer.auth_backends.EmailBackend"],
    "EMAIL_BACKEND": "django.core.mail.backends.dummy.EmailBackend",
    # Oscar insists on a search engine. No request uses it, since its work is not the database's.
    "HAYSTACK_CONNECTIONS": {
        "default": {"ENGINE": "haystack.backends.simple_backend.SimpleEngine"}
    },
    "HAYSTACK_SIGNAL_PROCESSOR": "haystack.signals.BaseSignalProcessor",
    "INSTALLED_APPS": oscar.INSTALLED_APPS,
    "MIDDLEWARE": [
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
        "oscar.apps.basket.middleware.BasketMiddleware",
    ],
    "OSCAR_INITIAL_ORDER_STATUS": "Pending",
    "OSCAR_ORDER_STATUS_PIPELINE": PIPELINE,
    "OSCAR_THUMBNAILER": f"{__name__}.NoThumbnails",
    # A strong hash would take longer than any request.
    "PASSWORD_HASHERS": ["django.contrib.auth.hashers.MD5PasswordHasher"],
    "ROOT_URLCONF": f"{__package__}.urls",
    "SECRET_KEY": "a throwaway shop",
    "SITE_ID": 1,
    "STATIC_URL": "/static/",
    "TEMPLATES": [
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {"context_processors": PROCESSORS},
        }
    ],
    "TIME_ZONE": "UTC",
}


class NoThumbnails:
    """Products have rows for their pictures, but there are no files to scale."""

    def generate_thumbnail(self, source: Any, **options: Any) -> Any:
        return source


def migrate(box: Sandbox, database: str) -> None:
    address = {"HOST": str(box.socket_folder), "PORT": box.port, "USER": "postgres"}
    default = {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": database,
        "ATOMIC_REQUESTS": True,  # as Oscar recommends
        "CONN_MAX_AGE": None,
        # Such a cursor does its work while it is read, where the meter would miss it.
        "DISABLE_SERVER_SIDE_CURSORS": True,
    }
    defaults = {name: value for name, value in vars(oscar.defaults).items() if name.isupper()}
    settings.configure(
        **(defaults | SETTINGS),
        DATABASES={"default": default | address},
        MEDIA_ROOT=box.folder,
    )
    # Oscar's own date filters and reports cause these warnings.
    warnings.filterwarnings("ignore", "DateTimeField .* received a naive datetime")
    warnings.filterwarnings("ignore", "Pagination may yield inconsistent results")
    django.setup()
    call_command("migrate", verbosity=0)
    connections.close_all()


def connect(box: Sandbox, database: str, traffic: list[Any]) -> Shop:
    connection = connections.create_connection("default")
    connection.settings_dict = connection.settings_dict | {"NAME": database}
    shop = Shop(connection, traffic)
    shop.activate()
    with connection.cursor() as cursor:
        warm(cursor, WARM_UP)
    users = get_user_model().objects
    shop.staff.force_login(users.get(username=STAFF_USER))
    shop.partner.force_login(users.get(username=PARTNER_USER))
    return shop
