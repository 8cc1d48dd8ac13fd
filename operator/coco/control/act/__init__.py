"""The third step of the control loop: making pods, plans and Services match the layout."""
