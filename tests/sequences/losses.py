"""These sequences lost an exposure in the release of revision 0002."""


def a_twin_forgets(user):
    user.clone()
    user.forget("twin", 0, by_name=False)


def packs_are_joined_and_the_database_is_put_back(user):
    user.clone()
    user.write("c.fits", "frames", "ingest")
    user.join_packs("main")
    user.roll_back()


def a_shorter_log_returns(user):
    user.append(1, "ingest")
    user.restore(0, 0, "ingest")
    user.forget_old_versions("main")


def a_file_without_data_is_overwritten(user):
    user.write("c.fits", "header", "ingest")
    user.write("c.fits", "header", "ingest")
    user.forget_old_versions("main")


LOSSES = [
    a_twin_forgets,
    packs_are_joined_and_the_database_is_put_back,
    a_shorter_log_returns,
    a_file_without_data_is_overwritten,
]
