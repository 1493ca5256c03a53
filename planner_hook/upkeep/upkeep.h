/*
 * upkeep.h
 *	  Changing the stored state: on request, from feedback, and after ANALYZE and DDL.
 */
#ifndef QS_UPKEEP_H
#define QS_UPKEEP_H

#include "guard/guard.h"

/* giving_way.c */
extern bool qs_giving_way;		/* is this upkeep, which must keep no migration waiting? */

extern List *qs_lock_family(Oid relid, bool inherited);
extern void qs_give_way_if_asked(List *locked);

/* writer.c */

/* What the writer answers when a lock was not free. */
#define QS_BUSY "false"

extern char *qs_write(const char *action, Oid relid, const char *arguments, const char *observations);
extern char *qs_try_writing(const char *action, Oid relid, const char *observations);

/* manage.c */
extern bool qs_enabled_temporary_table;

extern void qs_check_owner(Oid relid);
extern void qs_open_own_table(Oid relid);

/* cleanup.c */
typedef enum QsLoss
{
	QS_LOST_TABLE,
	QS_LOST_ROWS,
	QS_LOST_COLUMN,
	QS_LOST_DESCENDANT,			/* or a descendant's rows */
	QS_REPLACED_ROWS,			/* by REFRESH MATERIALIZED VIEW, or TRUNCATE of an empty table */
} QsLoss;

extern void qs_erase(Oid relid, QsLoss loss, AttrNumber attnum);
extern void qs_erase_truncated(void *relids);

/* ranks.c */
typedef struct QsRanker QsRanker;

/* The columns of quotsel._sample(). */
enum
{
	QS_SAMPLE_ATTNUM, QS_SAMPLE_TYPE, QS_SAMPLE_TYPMOD, QS_SAMPLE_COLLATION, QS_SAMPLE_HASH_FAMILY,
	QS_SAMPLE_TABLE_ROWS, QS_SAMPLE_CODES, QS_SAMPLE_HASHES, QS_SAMPLE_SIZES, QS_SAMPLE_PACKED, QS_SAMPLE_COLUMNS
};

#define qs_bytea(bytes, size) PointerGetDatum(cstring_to_text_with_len((const char *) (bytes), size))

extern QsRanker *qs_make_ranker(Form_pg_attribute attribute, int most_rows);
extern Size qs_keep_value(QsRanker *ranker, int row, Datum value, bool isnull);
extern void qs_rank(QsRanker *ranker, int nrows, Datum *row);

/* staleness.c */
extern List *qs_add_family(List *family, Oid relid);
extern double qs_rows_written(QsStoreScan *row);
extern double qs_staleness(QsStoreScan *row);
extern bool qs_has_retired_column(QsStoreScan *row);

/* postponed.c */
extern void qs_restore_postponed(Oid relid, bool with_facts);

/* rebuild.c */
extern Relation qs_open_if_free(Oid relid);
extern void qs_rebuild(List *relids, bool may_commit, bool may_wait);

/* renames.c */
extern List *qs_before_rename(Node *statement);
extern void qs_after_rename(List *facts);

/* successors.c */
extern Oid	qs_before_name_change(Node *statement);
extern void qs_after_name_change(Oid relid);

/* utility.c */
extern void qs_utility_init(void);

/* commits.c */
extern void qs_commits_init(void);
extern void qs_sweep_after_commit(void);

/* observation.c */
extern char *qs_describe_count(QsLevel *level, Relids relids, QsStage *stage);

/* feedback.c */
extern void qs_feedback_init(void);
extern bool qs_feedback_wanted(Query *query);
extern void qs_plan_feedback(QsPlanning *planning, PlannedStmt *statement);
extern char *qs_counts_seen(QueryDesc *query, double tolerance);

#endif							/* QS_UPKEEP_H */
