"""The page that shows a lab live, and cuts its links on a click."""
