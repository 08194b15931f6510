<?xml version="1.0" encoding="UTF-8"?>
{% set namespaces %}xmlns:vosi="http://www.ivoa.net/xml/VOSITables/v1.0" xmlns:vs="http://www.ivoa.net/xml/VODataService/v1.1" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"{% endset %}
{% macro described(table) %}
<name>{{ table.name }}</name><description>{{ table.description }}</description>
{% if table.utype %}<utype>{{ table.utype }}</utype>{% endif %}
{% for column in table.columns %}
<column{% if column.standard %} std="true"{% endif %}><name>{{ column.spelled }}</name>
{% for tag in ["description", "unit", "ucd", "utype"] if column[tag] %}<{{ tag }}>{{ column[tag] }}</{{ tag }}>{% endfor %}
<dataType xsi:type="vs:VOTableType"{% if column.arraysize %} arraysize="{{ column.arraysize }}"{% endif %}{% if column.xtype %} extendedType="{{ column.xtype }}"{% endif %}>{{ column.in_votable }}</dataType>
{% if column.indexed %}<flag>indexed</flag>{% endif %}</column>
{% endfor %}
{% for own, target, theirs in table.keys %}
<foreignKey><targetTable>{{ target }}</targetTable><fkColumn><fromColumn>{{ own }}</fromColumn><targetColumn>{{ theirs }}</targetColumn></fkColumn></foreignKey>
{% endfor %}
{% endmacro %}
{% if one %}<vosi:table {{ namespaces }}>{{ described(one) }}</vosi:table>
{% else %}
<vosi:tableset {{ namespaces }}>
{% for schema, description in schemas.items() %}
<schema><name>{{ schema }}</name><description>{{ description }}</description>
{% for table in tables if table.schema == schema %}<table>{{ described(table) }}</table>{% endfor %}
</schema>
{% endfor %}
</vosi:tableset>
{% endif %}
