"""What is estimated: likelihoods and moments, with their values, scores and Hessians."""
