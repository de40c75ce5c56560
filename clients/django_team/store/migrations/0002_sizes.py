from django.db import migrations, models


def mark_large(apps, _):
    apps.get_model("store", "Order").objects.filter(id__gt=2, amount__gt=1000).update(size="large")


class Migration(migrations.Migration):
    dependencies = (("store", "0001_initial"),)
    operations = (
        migrations.AddField("Order", "size", models.CharField(max_length=10, db_default="small", db_index=True)),
        migrations.RunPython(mark_large),
        migrations.CreateModel(
            "Refund",
            [
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("order", models.ForeignKey("store.Order", models.CASCADE)),
            ],
        ),
    )
