"""All that knows about backends: input coercion, labels and the primitives that estimators share."""
