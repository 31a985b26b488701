"""Questions after the estimate: ratios, subgroups and hidden bias."""
