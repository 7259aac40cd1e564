"""Taking a whole cohort's other scans to the template, and an atlas to each subject."""
