"""Run folders, TensorBoard, the report and exports."""
