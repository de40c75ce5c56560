from django.db import models


class Order(models.Model):
    amount = models.IntegerField()
    size = models.CharField(max_length=10, db_default="small", db_index=True)


class Refund(models.Model):
    order = models.ForeignKey(Order, models.CASCADE)
