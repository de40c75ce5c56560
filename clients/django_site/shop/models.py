from django.contrib.auth.models import User
from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models.functions import Lower


class Product(models.Model):
    name = models.CharField(max_length=40, db_index=True, db_comment="As printed")
    price = models.DecimalField(max_digits=8, decimal_places=2)
    stock = models.PositiveIntegerField(db_default=1)
    worth = models.GeneratedField(
        expression=models.F("price") * models.F("stock"),
        output_field=models.DecimalField(max_digits=12, decimal_places=2),
        db_persist=True,
    )
    details = models.JSONField(default=dict)
    tags = ArrayField(models.TextField(), default=list)
    added = models.DateTimeField(auto_now_add=True)
    origin = models.GenericIPAddressField(null=True)
    seller = models.ForeignKey(User, models.CASCADE, related_name="products")
    fans = models.ManyToManyField(User, related_name="favourites")

    class Meta:
        constraints = (
            models.UniqueConstraint(Lower("name"), condition=models.Q(stock__gt=0), name="one_in_stock"),
            models.CheckConstraint(condition=models.Q(price__gte=0), name="not_negative"),
        )
