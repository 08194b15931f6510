<?xml version="1.0" encoding="UTF-8"?>
<vosi:capabilities xmlns:vosi="http://www.ivoa.net/xml/VOSICapabilities/v1.0" xmlns:vs="http://www.ivoa.net/xml/VODataService/v1.1" xmlns:vr="http://www.ivoa.net/xml/VOResource/v1.0" xmlns:tr="http://www.ivoa.net/xml/TAPRegExt/v1.0" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
  <capability standardID="ivo://ivoa.net/std/TAP" xsi:type="tr:TableAccess">
    <interface role="std" version="1.1" xsi:type="vs:ParamHTTP"><accessURL use="base">{{ base }}</accessURL></interface>
    <dataModel ivo-id="ivo://ivoa.net/std/ObsCore#core-1.1">ObsCore-1.1</dataModel>
    <language>
      <name>ADQL</name>
      <version ivo-id="ivo://ivoa.net/std/ADQL#v2.0">2.0</version>
      <description>ADQL, with OFFSET, set operations, ILIKE, LOWER, UPPER and COALESCE</description>
      <languageFeatures type="ivo://ivoa.net/std/TAPRegExt#features-adqlgeo">
        {% for form in ["POINT", "CIRCLE", "BOX", "POLYGON", "REGION", "CONTAINS", "INTERSECTS", "DISTANCE", "COORD1", "COORD2"] %}<feature><form>{{ form }}</form></feature>{% endfor %}
      </languageFeatures>
    </language>
    <outputFormat ivo-id="ivo://ivoa.net/std/TAPRegExt#output-votable-td"><mime>application/x-votable+xml</mime><alias>votable</alias></outputFormat>
    <outputFormat><mime>text/csv;header=present</mime><alias>csv</alias></outputFormat>
    {# TAP also asks for upload-http. No URL is ever fetched, so it is not claimed. #}
    <uploadMethod ivo-id="ivo://ivoa.net/std/TAPRegExt#upload-inline"/>
    <retentionPeriod><default>{{ retention }}</default><hard>{{ retention }}</hard></retentionPeriod>
    <executionDuration><default>{{ duration }}</default><hard>{{ duration }}</hard></executionDuration>
    <outputLimit><default unit="row">{{ usual_rows }}</default><hard unit="row">{{ most_rows }}</hard></outputLimit>
    <uploadLimit><hard unit="row">{{ upload_rows }}</hard></uploadLimit>
  </capability>
  <capability standardID="ivo://ivoa.net/std/DALI#examples">
    <interface xsi:type="vr:WebBrowser"><accessURL use="full">{{ base }}/examples</accessURL></interface>
  </capability>
  {% for name in ["capabilities", "availability", "tables"] %}
  <capability standardID="ivo://ivoa.net/std/VOSI#{{ name }}">
    <interface role="std" xsi:type="vs:ParamHTTP"><accessURL use="full">{{ base }}/{{ name }}</accessURL></interface>
  </capability>
  {% endfor %}
</vosi:capabilities>
