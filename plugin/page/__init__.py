"""The page that shows a protection live, and cuts its links on a click."""
