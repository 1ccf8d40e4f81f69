"""The ways in which the services differ or fail, none of which may change what arrives."""


def having(**attributes):
    return lambda service: vars(service).update(attributes)


def failing(**faults):
    return lambda service: service.faults.update({k: list(v) for k, v in faults.items()})


def saying(**fields):
    return lambda service: [item.says.update(fields) for item in service.items]


def zipped(described):
    return lambda service: [item.pack(described) for item in service.items]


def together(*troubles):
    return lambda service: [trouble(service) for trouble in troubles]


def checksum(value):
    return saying(Checksum=[{"Algorithm": "MD5", "Value": value}])


CUT = failing(RA_BD4=["cut"] * 4, NO2=["drop", "cut"])
TROUBLES = {
    "none": having(),
    "paging": having(page=1),
    "redirect to another service": having(redirect="catalogue"),
    "redirect to a foreign host": together(having(redirect="elsewhere"), CUT),
    "tokens expire": having(uses=2),
    "logins expire": having(uses=2, renewals=0),
    "429": failing(catalogue=[429], download=[429, (429, {}, {"Retry-After": 0}), 429]),
    "one connection": having(connections=1, pause=0.005),
    "5xx": failing(catalogue=[500, "page", "drop"], token=[502], download=[500, 502, 503, 504]),
    "cut": CUT,
    "cut without Range": together(CUT, having(ranges=False)),
    "cut, and Range is refused": together(CUT, having(ranges=400)),
    "cut, and Range is not implemented": together(CUT, having(ranges=501)),
    "cut, and a range comes with status 200": together(CUT, having(partial=200)),
    "corrupt": failing(RA_BD4=["corrupt", "page"], IR_UVN=["cut", "corrupt"]),
    "empty checksums": together(saying(Checksum=[]), CUT),
    "checksums N/A": checksum("N/A"),
    "checksums of zeros": checksum("0" * 32),
    "cut, with no length or checksum known": together(
        saying(Checksum=[], ContentLength=0), having(lengths=False), CUT
    ),
    "zips": together(zipped("zip"), CUT),
    "zips whose granule is described": together(zipped("granule"), CUT),
    "corrupt zips without checksums": together(
        zipped("zip"), saying(Checksum=[]), failing(RA_BD4=["corrupt"])
    ),
}
