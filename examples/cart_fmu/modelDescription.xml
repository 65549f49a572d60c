<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="cart" guid="{cart}" numberOfEventIndicators="0">
  <ModelExchange modelIdentifier="cart"/>
  <ModelVariables>
    <ScalarVariable name="position" valueReference="0" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="speed" valueReference="1" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="der(position)" valueReference="2"><Real derivative="1"/></ScalarVariable>
    <ScalarVariable name="der(speed)" valueReference="3"><Real derivative="2"/></ScalarVariable>
    <ScalarVariable name="u" valueReference="4" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="w" valueReference="5" causality="input"><Real start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>
    <InitialUnknowns><Unknown index="3"/><Unknown index="4"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
