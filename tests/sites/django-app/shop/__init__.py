"""The Django site that django-site.js starts. That adds weir.py and proxied_settings.py, from docs/django.md."""
