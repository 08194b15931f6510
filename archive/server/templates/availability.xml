<?xml version="1.0" encoding="UTF-8"?>
<availability xmlns="http://www.ivoa.net/xml/VOSIAvailability/v1.0"><available>{{ "false" if problem else "true" }}</available>{% if problem %}<note>{{ problem }}</note>{% endif %}</availability>
