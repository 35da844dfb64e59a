"""The options that the drivers for home-built serial boards share."""

from pydantic import Field

from risctl.driver import Schema, SerialLink


class SerialOptions(Schema):
    baud: int = Field(115200, gt=0)
    timeout_ms: float = Field(400, gt=0, le=10_000)
    dtr: bool = True
    rts: bool = True

    def link(self, port: str | None) -> SerialLink:
        return SerialLink(port, self.baud, dtr=self.dtr, rts=self.rts)
