"""Fine and Gray's model of one cause's cumulative incidence."""
