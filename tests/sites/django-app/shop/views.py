from django import forms
from django.contrib import messages
from django.shortcuts import get_object_or_404, redirect, render

from .models import Product


class ContactForm(forms.Form):
    name = forms.CharField()


def home(request):
    listing = ", ".join(f"{product.name} {product.price}" for product in Product.objects.order_by("pk"))
    response = render(request, "page.html", {"heading": listing})
    response["Cache-Groups"] = '"products"'
    return response


def product(request, pk):
    product = get_object_or_404(Product, pk=pk)
    response = render(request, "page.html", {"heading": f"{product.name} {product.price}"})
    response["Cache-Groups"] = f'"product-{product.pk}"'
    return response


def contact(request):
    form = ContactForm(request.POST or None)
    if form.is_valid():
        messages.success(request, f"Thank you, {form.cleaned_data['name']}")
        return redirect("/")
    return render(request, "form.html", {"form": form})


def account(request):
    """Personal, and says nothing of it in Cache-Control."""
    return render(request, "page.html", {"heading": f"Hello, {request.user.username or 'guest'}"})
