<?xml version="1.0" encoding="UTF-8"?>
<!-- Tells a calibration from a scan by itself. Any setting can be a property. -->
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
        <!-- <property name="delay_us" value="1.5"/> -->
      </configuration>
    </external>
  </stream>
</configuration>
