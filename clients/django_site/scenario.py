"""What the site does: `python scenario.py write` and then `read`."""

import io
import sys
from decimal import Decimal

import django

django.setup()

from django.contrib.auth import authenticate  # noqa: E402
from django.contrib.auth.models import Group, Permission, User  # noqa: E402
from django.contrib.postgres.aggregates import ArrayAgg, StringAgg  # noqa: E402
from django.core.management import call_command  # noqa: E402
from django.db import IntegrityError, transaction  # noqa: E402
from django.db.models import Count, Exists, F, OuterRef, Sum, Window  # noqa: E402
from django.db.models.functions import Rank, TruncMonth  # noqa: E402
from django.test import Client  # noqa: E402
from shop.models import Product  # noqa: E402


def write() -> None:
    call_command("migrate", verbosity=0)
    call_command("migrate", "auth", "0001", verbosity=0)
    call_command("migrate", run_syncdb=True, verbosity=0)
    call_command("flush", interactive=False)
    root = User.objects.create_superuser("root", password="secret")
    Group.objects.create(name="staff").permissions.set(Permission.objects.filter(codename__startswith="view_"))
    browser = Client()
    assert browser.login(username="root", password="secret")
    form = {"username": "ann", "password1": "a long one", "password2": "a long one", "usable_password": "true"}
    assert browser.post("/admin/auth/user/add/", form).status_code == 302
    assert b"ann" in browser.get("/admin/auth/user/?q=AN&is_staff__exact=0").content
    products = Product.objects.bulk_create(
        Product(name=f"p{n}", price=n, details={"size": n % 2}, tags=["a", str(n)], origin="::1", seller=root)
        for n in range(10)
    )
    for product in products:
        product.stock = 2
    Product.objects.bulk_update(products, ["stock"])
    products[3].fans.add(*User.objects.all())
    for wrong in [{"name": "P1", "seller": root}, {"name": "orphan", "seller_id": 999}]:
        try:
            with transaction.atomic():
                Product.objects.create(price=1, **wrong)
        except IntegrityError:
            continue
        raise AssertionError(wrong)
    Product.objects.update_or_create(name="p0", defaults={"price": 100})
    Product.objects.filter(price=9).delete()


def read() -> None:
    assert authenticate(username="ann", password="a long one")
    call_command("migrate", check_unapplied=True)
    assert Product.objects.aggregate(total=Sum("worth"))["total"] == Decimal(272)
    assert Product.objects.filter(details__size=1, details__has_key="size", tags__overlap=["3", "4"]).get().name == "p3"
    liked = Product.objects.filter(Exists(User.objects.filter(favourites=OuterRef("pk"))), name__iregex="^P")
    assert liked.annotate(names=StringAgg("fans__username", ",", order_by="fans__username")).get().names == "ann,root"
    assert Product.objects.annotate(rank=Window(Rank(), order_by=F("price").desc())).get(rank=1).name == "p0"
    months = Product.objects.values(month=TruncMonth("added")).annotate(count=Count("id"), stocks=ArrayAgg("stock"))
    assert sum(month["count"] for month in months) == len(list(Product.objects.iterator(chunk_size=2))) == 9
    models = io.StringIO()
    call_command("inspectdb", stdout=models)
    for expected in ["class ShopProduct(", "db_comment='As printed'", "unique_together = (('product', 'user'),)"]:
        assert expected in models.getvalue(), expected


{"write": write, "read": read}[sys.argv[1]]()
