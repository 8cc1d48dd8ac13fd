"""The two resources, and what they mean. Nothing here touches a network or a clock."""
