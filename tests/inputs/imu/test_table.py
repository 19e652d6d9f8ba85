import numpy as np
import pytest

from droid_slam.errors import InputError
from droid_slam.inputs.imu.table import read_samples

SAMPLES = np.c_[
    100 + np.arange(20) / 200, np.random.default_rng(0).normal([0, 0, 0, 1, 2, 9.5], 0.1, (20, 6)).round(4)
]
EUROC = (
    "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]"
)
ROS = "%time,field.header.stamp,field.angular_velocity_covariance0," + ",".join(
    f"field.{name}.{axis}" for name in ("angular_velocity", "linear_acceleration") for axis in "xyz"
)
SWAPPED = SAMPLES[:, [0, 4, 5, 6, 1, 2, 3]]


def timed(per_second):
    return SAMPLES * [per_second, 1, 1, 1, 1, 1, 1]


def lines(table, separator=","):
    return [separator.join(f"{value:.15g}" for value in row) for row in table]


def read(tmp_path, rows):
    (tmp_path / "imu.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")
    return read_samples(tmp_path / "imu.csv")


@pytest.mark.parametrize(
    "rows",
    [
        lines(SAMPLES),
        lines(timed(1e3), " "),
        lines(timed(1e6)[::-1], "\t"),
        lines(SWAPPED),
        [EUROC, *lines(timed(1e9))],
        [",".join(EUROC.split(",")[::-1]), *lines(timed(1e9)[:, ::-1])],
        [EUROC + ",note", *(f"{line},checked" for line in lines(timed(1e9)))],
        [
            "Time (s), Gyro X (deg/s), Gyro Y (deg/s), Gyro Z (deg/s), Acc X, Acc Y, Acc Z",
            *lines(SAMPLES * [1, *[180 / np.pi] * 3, 1, 1, 1], ", "),
        ],
        [ROS, *lines(np.c_[timed(2e9)[:, :1], timed(1e9)[:, :1], np.zeros(20), SAMPLES[:, 1:]])],
        [
            "Flight 3",
            "Time;AccX;AccY;AccZ;GyroX;GyroY;GyroZ",
            *(x.replace(".", ",") for x in lines(SWAPPED, ";")),
        ],
        ["# t ax ay az wx wy wz", *lines(SWAPPED, " ")],
        ["n,time,gx,gy,gz,ax,ay,az,mag_x", *lines(np.c_[np.arange(20), SAMPLES, np.ones(20)])],
        [
            "t,Gyro X (deg/s),Gyro Y (deg/s),Gyro Z (deg/s),Acc X,Acc Y,Acc Z",
            *lines(SAMPLES * [1, *[180 / np.pi] * 3, 1, 1, 1]),
        ],
        [*lines(SAMPLES), "100.1,0.1"],
    ],
)
def test_tables_as_loggers_write_them(tmp_path, rows):
    assert read(tmp_path, rows) == pytest.approx(SAMPLES, abs=1e-9)


def test_sensors_on_rows_of_their_own_are_merged(tmp_path):
    rows = [row for t in range(9) for row in (f"{10 * t},1,2,3,,,", f"{10 * t + 5},,,,0,0,{t}")]
    samples = read(tmp_path, ["time,gx,gy,gz,ax,ay,az", *rows])
    assert samples[3] == pytest.approx([0.03, 1, 2, 3, 0, 0, 2.5])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["nothing"], "no line"),
        (lines(SAMPLES[:, :4]), "line 1: expected 7"),
        (lines(np.c_[SAMPLES, SAMPLES]), "name the IMU's columns"),
        ([*lines(SAMPLES[:3]), "100.2,1,2,x,4,5,6", *lines(SAMPLES[3:])], "line 4: 'x'"),
        (lines(np.c_[np.full(20, 1.4e18), SAMPLES[:, 1:]]), "rounded"),
    ],
)
def test_what_is_no_imu_is_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, rows)
