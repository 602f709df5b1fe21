"""Maps with their tangents and adjoints, which the chain rule joins to terms and equations."""
