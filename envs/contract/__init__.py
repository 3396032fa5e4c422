"""What users implement to pose their own problem: tasks and sensors. docs/own-task.md is its manual."""
