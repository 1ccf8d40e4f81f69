"""Settings of the search for granules and of their download."""

import ipaddress
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from chocho_dask.settings.base import Section, UserPath


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def _address(text: str) -> str:
    """Products record their settings, so an address must hold no secret."""
    text = text.strip().rstrip("/")
    if any(sign in text for sign in "@?#"):
        raise ValueError("give the address alone, without an account, a password or a query")
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("give an address that starts with https://")
    if parts.scheme == "http" and not is_loopback(parts.hostname):
        raise ValueError("use https://, since http:// would expose your account")
    return text


Address = Annotated[str, AfterValidator(_address)]


class ArchiveSettings(Section):
    """Where granules are downloaded from, and how. Only `pacific_share` changes a column."""

    catalogue: Address = "https://catalogue.dataspace.copernicus.eu/odata/v1"
    """The OData service that lists the granules."""
    download: Address = "https://download.dataspace.copernicus.eu/odata/v1"
    """The OData service that delivers them."""
    token: Address = (
        "https://identity.dataspace.copernicus.eu/auth/realms/CDSE/protocol/openid-connect/token"
    )
    """The address at which the account logs in."""
    pal: Address = "https://data-portal.s5p-pal.com/api/s5p-l2"
    """The STAC service of S5P-PAL, which has the official glyoxal product."""
    s3: Address = "https://eodata.dataspace.copernicus.eu"
    """The S3 store, from which `--crop` takes parts of granules."""
    s3_keys: Address = "https://s3-keys-manager.cloudferro.com/api/user/credentials"
    """The service that makes a key for that store from the login. It is sent the login's token."""
    pacific_share: float = Field(1.0, gt=0, le=1)
    """The share of the Pacific's scanlines that `--crop` takes. Less makes columns noisier."""
    folder: UserPath | None = None
    """Folder into which `run --fetch` downloads; by default `granules` in the output folder."""
    link: bool = True
    """Where the archive is mounted on this machine, link to its files instead of downloading."""
    mount: UserPath | None = None
    """Folder at which the archive is mounted, if that is not `/eodata`."""
    connections: int = Field(4, ge=1, le=4)
    """Downloads at a time. An account may have four in all."""
    retries: int = Field(6, ge=0, le=100)
    """How often a request is repeated after failures that brought no new data."""
    retry_wait: float = Field(0.5, ge=0, le=600)
    """Seconds before the first repetition. The wait doubles each time, up to a minute."""
    outage: float = Field(900.0, ge=0, le=86400)
    """Seconds to wait for the network to return, or for a service to stop answering 429."""
