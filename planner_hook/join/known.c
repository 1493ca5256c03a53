/*
 * known.c
 *	  A level's record of each set of tables that is joined.
 */
#include "postgres.h"

#include "utils/hsearch.h"

#include "join/join.h"

/* Return a join's record, with any rows that were learnt or injected for it. */
QsJoin *
qs_enter_join(QsLevel *level, Relids relids)
{
	QsJoin	   *join = hash_search(level->joins, &relids, HASH_FIND, NULL);

	if (join == NULL)
	{
		MemoryContext caller = qs_use_lasting_memory(level);

		relids = bms_copy(relids);
		join = hash_search(level->joins, &relids, HASH_ENTER, NULL);
		*join = (QsJoin) {.relids = relids, .known_rows = -1};

		if (level->corrects_joins && bms_is_subset(relids, level->root->all_baserels))
		{
			join->method = "injected";
			join->known_rows = qs_injected_rows(level, relids, NULL);
			if (join->known_rows < 0 && qs_joins)
			{
				join->method = "learnt";
				join->known_rows = qs_learnt_rows(level, relids, NIL);
			}
		}
		MemoryContextSwitchTo(caller);
	}
	return join;
}

/* Return a join that the planner has made, by its base tables. */
QsJoin *
qs_built_join(QsLevel *level, Relids relids)
{
	QsJoin	   *join = level->joins != NULL ? hash_search(level->joins, &relids, HASH_FIND, NULL) : NULL;

	return join != NULL && join->built ? join : NULL;
}
