/*
 * values.c
 *	  Telling whether two calls of a statement have the same values.
 */
#include "postgres.h"

#include "catalog/pg_proc.h"
#include "common/hashfn.h"
#include "nodes/nodeFuncs.h"
#include "utils/datum.h"
#include "utils/guc_tables.h"
#include "utils/lsyscache.h"

#include "lessons/lessons.h"

typedef struct Hashing
{
	ParamListInfo parameters;
	uint64		hash;
	bool		reads_settings;
} Hashing;

static void
add_value(Hashing *hashing, Datum value, bool isnull, bool by_value, int length)
{
	hashing->hash = qs_mix(hashing->hash, isnull ? 1 : datum_image_hash(value, by_value, length));
}

/* A parameter is fetched as the planner does it, which raises no error. */
static void
add_parameter(Hashing *hashing, const Param *parameter)
{
	ParamListInfo list = hashing->parameters;
	ParamExternData space;
	ParamExternData *bound;
	int16		length;
	bool		by_value;

	if (list == NULL || parameter->paramid <= 0 || parameter->paramid > list->numParams)
		return;
	bound = list->paramFetch != NULL ? list->paramFetch(list, parameter->paramid, true, &space) : &list->params[parameter->paramid - 1];
	if (!OidIsValid(bound->ptype))
		return;
	get_typlenbyval(bound->ptype, &length, &by_value);
	add_value(hashing, bound->value, bound->isnull, by_value, length);
}

static bool
add_values(Node *node, Hashing *hashing)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, add_values, hashing, 0);
	if (IsA(node, Const))
		add_value(hashing, ((Const *) node)->constvalue, ((Const *) node)->constisnull, ((Const *) node)->constbyval,
				  ((Const *) node)->constlen);
	else if (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN)
		add_parameter(hashing, (Param *) node);
	else if (IsA(node, FuncExpr) && !hashing->reads_settings)
		hashing->reads_settings = func_volatile(((FuncExpr *) node)->funcid) != PROVOLATILE_IMMUTABLE;
	return expression_tree_walker(node, add_values, hashing);
}

/* A policy usually takes its tenant from a setting such as app.tenant, perhaps through a function. */
static uint64
hash_custom_settings(void)
{
	int			count;
	struct config_generic **settings = qs_all_settings(&count);
	uint64		sum = 0;

	for (int i = 0; i < count; i++)
	{
		const char *value = settings[i]->flags & GUC_CUSTOM_PLACEHOLDER ? *((struct config_string *) settings[i])->variable : NULL;

		if (value != NULL && value[0] != '\0')
			sum += hash_bytes_extended((const unsigned char *) value, strlen(value),
									   hash_bytes((const unsigned char *) settings[i]->name, strlen(settings[i]->name)));
	}
	return sum;
}

/*
 * Return a hash, not 0, of a query's constants, its parameters, and the application's
 * settings if it may read them.  No cached plan follows those, so say if there are any.
 */
uint32
qs_hash_values(Query *query, ParamListInfo parameters, bool *has_settings)
{
	Hashing		hashing = {parameters};
	uint64		settings;

	add_values((Node *) query, &hashing);
	settings = hashing.reads_settings ? hash_custom_settings() : 0;
	if (has_settings != NULL)
		*has_settings = settings != 0;
	return (uint32) qs_mix(hashing.hash, settings) | 1;
}
