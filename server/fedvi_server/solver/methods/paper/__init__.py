"""The six methods of Obzherin et al., which share the VIJI loop."""
