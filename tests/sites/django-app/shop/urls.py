from django.contrib import admin
from django.contrib.auth.views import LoginView, LogoutView
from django.urls import path

from . import views

urlpatterns = [
    path("", views.home),
    path("products/<int:pk>/", views.product),
    path("contact/", views.contact),
    path("account/", views.account),
    path("login/", LoginView.as_view(template_name="form.html")),
    path("logout/", LogoutView.as_view()),
    path("admin/", admin.site.urls),
]
