/*
 * paths.h
 *	  Making paths and their costs follow the estimates.
 */
#ifndef QS_PATHS_H
#define QS_PATHS_H

#include "join/join.h"
#include "positions/positions.h"

/* index_cost.c */
extern void qs_wrap_indexes(QsScan *scan);
extern void qs_fix_parameterization(QsScan *scan, ParamPathInfo *info);
extern double qs_loop_count(const QsScan *scan, const IndexPath *path);

/* bitmap_cost.c */
extern bool qs_may_combine_bitmaps(const QsScan *scan);
extern Path *qs_recost_bitmap_path(QsScan *scan, BitmapHeapPath *path);

/* probe_cost.c */
extern void qs_note_raised_inputs(QsLevel *level);
extern void qs_price_probes(QsLevel *level, RelOptInfo *rel);

/* startup_cost.c */
extern double qs_share_before_start(double place, double wanted, double rows);
extern bool qs_may_stop_early(PlannerInfo *root, Path *path);
extern double qs_late_share(QsScan *scan, Path *path);
extern void qs_move_startup_cost(QsScan *scan, Path *path);
extern void qs_move_append_costs(QsLevel *level, RelOptInfo *rel);

/* full_runs.c */
extern bool qs_reads_all_rows(PlannerInfo *root);

/* join_startup.c */
extern void qs_move_join_costs(QsLevel *level, RelOptInfo *joinrel);

/* unique_key.c */
extern void qs_prefer_unique_key(QsPlanning *planning, PlannerInfo *root, RelOptInfo *rel);

/* scan_paths.c */
extern QsLevel *qs_begin_level(QsPlanning *planning, PlannerInfo *root, RelOptInfo *first);
extern void qs_correct_paths(QsScan *scan, bool costed_too_early);

/* join_paths.c */
extern bool qs_correct_join_paths(QsLevel *level, RelOptInfo *joinrel, RelOptInfo *outer,
								  RelOptInfo *inner, JoinType jointype, JoinPathExtraData *extra);

#endif							/* QS_PATHS_H */
