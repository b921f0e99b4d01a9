<?xml version="1.0" encoding="UTF-8"?>
<!-- As nfsense.xml, with 2D images of 12 bits for a scanner. They are unsigned, since Gadgetron cannot read int16. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute name="gadgets.hosts.gadgetron" target="run" type="python"/>
      <configuration>
        <property name="output_type" value="uint16"/>
        <property name="output_2d" value="true"/>
      </configuration>
    </external>
  </stream>
</configuration>
