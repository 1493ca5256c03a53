/*
 * joined.c
 *	  Finding the conditions that join a set of tables.
 */
#include "postgres.h"

#include "clauses/clauses.h"

/* From PostgreSQL 16 on, an expression above an outer join counts that join among its relations. */
static Relids
with_outer_joins(PlannerInfo *root, Relids relids)
{
	Relids		all = relids;
	ListCell   *cell;

	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *special = lfirst(cell);

		if (qs_outer_join_relid(special) != 0 &&
			bms_is_subset(qs_base_relids(root, special->min_lefthand), relids) &&
			bms_is_subset(qs_base_relids(root, special->min_righthand), relids))
			all = bms_add_member(bms_copy(all), qs_outer_join_relid(special));
	}
	return all;
}

/* Return the expressions on these tables that a class equates, if it joins two of them. */
List *
qs_equated_within(PlannerInfo *root, EquivalenceClass *eclass, Relids relids)
{
	List	   *expressions = NIL;
	Relids		joined = NULL;
	ListCell   *cell;

	/* With a constant, each table is filtered by it and no join clause remains. */
	if (eclass->ec_has_const || eclass->ec_has_volatile || eclass->ec_broken ||
		list_length(eclass->ec_members) < 2)
		return NIL;

	relids = with_outer_joins(root, relids);
	foreach(cell, eclass->ec_members)
	{
		EquivalenceMember *member = lfirst(cell);

		/* Removing a self-join can leave one column in a class twice. */
		if (!member->em_is_child && bms_is_subset(member->em_relids, relids))
		{
			expressions = list_append_unique(expressions, member->em_expr);
			joined = bms_add_members(joined, member->em_relids);
		}
	}
	return list_length(expressions) >= 2 && bms_num_members(joined) >= 2 ? expressions : NIL;
}

/* Return the join clauses among these tables that belong to no class. */
List *
qs_clauses_within(PlannerInfo *root, Relids relids)
{
	Relids		available = with_outer_joins(root, relids);
	List	   *rinfos = NIL;
	int			rti = -1;

	while ((rti = bms_next_member(relids, rti)) >= 0)
	{
		ListCell   *cell;

		foreach(cell, root->simple_rel_array[rti]->joininfo)
		{
			RestrictInfo *rinfo = lfirst(cell);
			bool		wanted = bms_is_subset(rinfo->required_relids, available);

			/* A clause may have a clone for each order of the outer joins. */
			for (int i = 0; wanted && i < list_length(rinfos); i++)
				wanted = !qs_same_clause(rinfo, list_nth_node(RestrictInfo, rinfos, i));
			if (wanted)
				rinfos = lappend(rinfos, rinfo);
		}
	}
	return rinfos;
}

/* Is this special join one of the steps in joining these tables? */
bool
qs_is_within(SpecialJoinInfo *special, Relids relids)
{
	return bms_overlap(special->min_righthand, relids) &&
		!bms_is_subset(relids, special->syn_righthand);
}

/* Does joining these tables take an outer, semi or anti join? */
bool
qs_has_special_join(PlannerInfo *root, Relids relids)
{
	ListCell   *cell;

	foreach(cell, root->join_info_list)
		if (qs_is_within(lfirst(cell), relids))
			return true;
	return false;
}
