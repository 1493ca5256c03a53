/*
 * scan.h
 *	  A scan's facts, and its rows.
 */
#ifndef QS_SCAN_H
#define QS_SCAN_H

#include "clauses/clauses.h"

/* catalog_facts.c */
extern void qs_append_fact(StringInfo facts, QsFactMessage fact);
extern void qs_single_facts(QsScan *scan, StringInfo facts);
extern void qs_joint_facts(QsScan *scan, StringInfo facts);

/* counted_facts.c */
extern void qs_counted_facts(QsScan *scan, StringInfo facts);

/* fetched_facts.c */
extern void qs_fetched_facts(QsScan *scan, StringInfo facts);

/* estimate.c */
extern QsScan *qs_make_scan(QsLevel *level, RelOptInfo *rel, QsTable *table);
extern void qs_estimate_scan(QsScan *scan, List *rinfos);
extern char *qs_attempt_on_samples(QsPlanning *planning, QsScan **scans, int nscans,
								   QsWork work, void *arg);
extern QsScan *qs_scan_with(QsScan *scan, bool own_clauses, List *more);
extern double qs_scan_selectivity(QsScan *scan, uint64 conjunct);

/* request.c */
extern bool qs_has_unknown_value(QsScan *scan, const QsPredicate *predicate);
extern void qs_request_add_scan(StringInfo request, QsScan *scan, double selectivity,
								StringInfo facts);

/* position.c */
typedef struct QsOrder
{
	AttrNumber	attnum;			/* 0 for the order of the pages */
	bool		descending;
	bool		nulls_first;
} QsOrder;

extern double qs_place_of_matches(QsScan *scan, QsOrder order, uint64 bounds, double wanted);

/* cheap.c */
extern bool qs_is_too_cheap(PlannerInfo *root, PlannerInfo *cheap_subquery);

/* override.c */
extern bool qs_has_overrides(void);
extern double qs_injected_rows(QsLevel *level, Relids relids, const char *stage);
extern double qs_estimator_rows(QsLevel *level, Relids relids, double planner_rows);

/* rows.c */
extern void qs_correct_scans(QsLevel *level);
extern bool qs_is_supported(const QsScan *scan);

#endif							/* QS_SCAN_H */
