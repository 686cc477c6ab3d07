"""`method = "auto"`: which methods suit an observable, and a race between them that never looks at a clock."""
