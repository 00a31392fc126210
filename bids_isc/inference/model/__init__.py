"""The linear model of pairs behind --model."""
