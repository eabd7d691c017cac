"""The models: what a user states, with its checks and its laws. They know no mesh."""
