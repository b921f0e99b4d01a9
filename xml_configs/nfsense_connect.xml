<?xml version="1.0" encoding="UTF-8"?>
<!-- As nfsense.xml, but Gadgetron hands the stream to a running `nfsense serve`. -->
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
      <connect address="127.0.0.1" port="9003"/>
      <configuration>
        <!-- <property name="delay_us" value="1.5"/> -->
      </configuration>
    </external>
  </stream>
</configuration>
