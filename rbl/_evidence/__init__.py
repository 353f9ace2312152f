"""Reports in, estimates out. `evidence` joins the others, which run in this order.

noise           what an honest report can look like
cells           a summary of reports, of bounded size
report_store    the cells so far, by batch; `drift` lines the batches up
sample          the cells, arm by arm, as the filters see them
estimators      which reports to believe
clients         what one report is, and so each arm's mean and its error
posterior       the means of all arms, with `features` as a hint
cross_check     judges an arm of few reports by the other arms
fit             the result, and how far to trust it; `tails` asks whether removals were honest
source_*        who sent the reports (`ledger`, `store`), and the `fit` with each source weighed
certified       intervals that use no filter
paper           the printed widths
"""
