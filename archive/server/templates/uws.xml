<?xml version="1.0" encoding="UTF-8"?>
{% set namespaces %}xmlns="http://www.ivoa.net/xml/UWS/v1.0" xmlns:xlink="http://www.w3.org/1999/xlink" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"{% endset %}
{% macro parameters(job) %}{% for name, value in job.parameters.pairs %}<parameter id="{{ name | lower }}">{{ value }}</parameter>{% endfor %}{% endmacro %}
{% macro results(job) %}{% if job.phase == "COMPLETED" %}<result id="result" xlink:href="{{ base }}/{{ job.id }}/results/result"/>{% endif %}{% endmacro %}
{% macro moment(tag, value) %}<{{ tag }}{% if value %}>{{ stamp(value) }}</{{ tag }}>{% else %} xsi:nil="true"/>{% endif %}{% endmacro %}
{% if show == "jobs" %}
<jobs {{ namespaces }} version="1.1">
{% for job in jobs %}<jobref id="{{ job.id }}" xlink:href="{{ base }}/{{ job.id }}"><phase>{{ job.phase }}</phase>{{ moment("creationTime", job.created) }}</jobref>{% endfor %}
</jobs>
{% elif show == "parameters" %}<parameters {{ namespaces }}>{{ parameters(job) }}</parameters>
{% elif show == "results" %}<results {{ namespaces }}>{{ results(job) }}</results>
{% else %}
<job {{ namespaces }} version="1.1">
<jobId>{{ job.id }}</jobId>{% for name in job.parameters.get_all("RUNID")[:1] %}<runId>{{ name }}</runId>{% endfor %}
<ownerId xsi:nil="true"/><phase>{{ job.phase }}</phase><quote xsi:nil="true"/>
{{ moment("creationTime", job.created) }}{{ moment("startTime", job.started) }}{{ moment("endTime", job.ended) }}
<executionDuration>{{ job.duration }}</executionDuration>{{ moment("destruction", job.destruction) }}
<parameters>{{ parameters(job) }}</parameters><results>{{ results(job) }}</results>
{% if job.error %}<errorSummary type="fatal" hasDetail="true"><message>{{ job.error }}</message></errorSummary>{% endif %}
</job>
{% endif %}
