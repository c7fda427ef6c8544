"""The folder of results that people read: tables, figures and one HTML page."""
