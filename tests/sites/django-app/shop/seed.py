"""Makes the database. Each user's password is their name."""

from django.contrib.auth.models import User
from django.core.management import call_command

from .models import Product

call_command("migrate", run_syncdb=True)
Product.objects.create(pk=1, name="Fern", price=10)
Product.objects.create(pk=2, name="Moss", price=5)
Product.objects.create(pk=3, name="Ivy", price=7)
User.objects.create_user("ada", password="ada")
User.objects.create_user("bob", password="bob")
User.objects.create_superuser("editor", password="editor")
