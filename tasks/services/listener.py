"""Where a server listens, and the names by which it is reached."""

import errno
import ipaddress
import os
import socket
from dataclasses import dataclass

import httpx
import psutil

from eacp.errors import InputError, setting
from tasks.services.status import LOOPBACK


@dataclass(frozen=True)
class Listener:
    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        return self._ip().is_loopback

    @property
    def inside(self) -> str:
        """Its address for this machine."""
        return self._address(LOOPBACK if self._ip().is_unspecified else self.host)

    @property
    def outside(self) -> str:
        """Its address for a browser."""
        return self._address(socket.gethostname() if self._ip().is_unspecified else self.host)

    def origins(self) -> list[str]:
        """What a browser calls its pages: by this machine's name or any of its addresses, or by a TLS proxy's on it."""
        found = (each for card in psutil.net_if_addrs().values() for each in card)
        numbers = [each.address for each in found if each.family in (socket.AF_INET, socket.AF_INET6)]
        name = socket.gethostname().lower()
        hosts = {name, name.partition(".")[0], self.host, *(each for each in numbers if "%" not in each)}
        return sorted({self._address(host) for host in hosts} | {f"https://{name}"})

    def answers(self, path: str) -> bool:
        try:
            return httpx.get(f"{self.inside}/{path}", trust_env=False).is_success
        except httpx.TransportError:
            return False

    def check_free(self, port_setting: str) -> None:
        try:
            family = socket.AF_INET6 if self._ip().version == 6 else socket.AF_INET
            socket.create_server((self.host, self.port), family=family).close()
        except OSError as error:
            port = setting(port_setting)
            if error.errno == errno.EADDRINUSE:
                raise InputError(f"Port {self.port} is in use. Stop what uses it, or choose another {port}.") from error
            raise InputError(
                f"Cannot listen on {self.host}, port {self.port}: {os.strerror(error.errno or 0)}. "
                f"Check {setting('host')} and {port}."
            ) from error

    def _ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
        try:
            return ipaddress.ip_address(self.host if ":" in self.host else socket.gethostbyname(self.host))
        except (OSError, ValueError) as error:
            remedy = "Use one of this machine's, or 0.0.0.0."
            raise InputError(f"{setting('host')}: '{self.host}' is no address. {remedy}") from error

    def _address(self, host: str) -> str:
        """In lower case, as a browser sends it."""
        return f"http://{bracketed(host.lower())}:{self.port}"


def bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host
