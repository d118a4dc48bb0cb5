"""report.html and report.json for a run, and the campaign page for OUT."""
