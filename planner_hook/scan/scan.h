/*
 * scan.h
 *	  A scan's facts, and its rows.
 */
#ifndef QS_SCAN_H
#define QS_SCAN_H

#include "clauses/clauses.h"

/* catalog_facts.c */
extern void qs_append_fact(StringInfo facts, QsFactMessage fact);
extern bool qs_is_poorly_listed(QsScan *scan, QsPredicate *predicate);
extern void qs_single_facts(QsScan *scan, StringInfo facts);
extern void qs_joint_facts(QsScan *scan, StringInfo facts);

/* counted_facts.c */
extern void qs_counted_facts(QsScan *scan, StringInfo facts);

/* fetched_facts.c */
extern void qs_fetched_facts(QsScan *scan, StringInfo facts);

/* index_facts.c */
extern bool qs_is_worth_counting(QsScan *scan);
extern void qs_index_facts(QsScan *scan, double live_rows, StringInfo facts);

/* estimate.c */
extern QsScan *qs_make_scan(QsLevel *level, RelOptInfo *rel, QsTable *table);
extern bool qs_is_supported(const QsScan *scan);
extern void qs_add_note(QsScan *scan, char *note);
extern void qs_estimate_scan(QsScan *scan, List *rinfos);
extern char *qs_attempt_on_samples(QsPlanning *planning, QsScan **scans, int nscans,
								   QsWork work, void *arg);
extern QsScan *qs_scan_with(QsScan *scan, bool own_clauses, List *more);
extern double qs_scan_selectivity(QsScan *scan, uint64 conjunct);

/* request.c */
extern bool qs_has_unknown_value(QsScan *scan, const QsPredicate *predicate);
extern void qs_request_add_scan(StringInfo request, QsScan *scan, double selectivity,
								StringInfo facts);

/* enabled.c */
extern bool qs_is_enabled_table(const RangeTblEntry *rte);
extern bool qs_statement_reads_enabled_table(QsLevel *level);

/* cheap.c */
extern bool qs_is_too_cheap(PlannerInfo *root, PlannerInfo *cheap_subquery);

/* override.c */
extern bool qs_has_overrides(void);
extern double qs_injected_rows(QsLevel *level, Relids relids, const char *stage);
extern double qs_estimator_rows(QsLevel *level, Relids relids, double planner_rows);

/* watched_facts.c */

/* What counts did to a relation's rows, for quotsel.explain(). */
typedef struct QsWatched
{
	Relids		relids;
	QsReply    *reply;
	char	   *note;
} QsWatched;

#define QS_WATCHED_METHOD "watched calls"

extern void qs_label_level(QsLevel *level);
extern uint64 qs_count_key(const QsLevel *level, Relids relids);
extern double qs_nearest_rows(const QsCount *count, double estimate);
extern double qs_watched_rows(QsLevel *level, Relids relids, double estimate);

/* unanalyzed.c */
extern Bitmapset *qs_unanalyzed_columns(RelOptInfo *rel, const RangeTblEntry *rte);
extern bool qs_sample_pages(QsScan *scan);

/* rows.c */
typedef void (*QsScanWork) (QsScan *scan);

extern void qs_correct_scans(QsLevel *level, QsScanWork add_facts);

#endif							/* QS_SCAN_H */
