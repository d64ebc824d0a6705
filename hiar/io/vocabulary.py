"""The words that people use for subjects, sessions, labels, sensors, places and clocks.

Whatever reads meaning from the name of a column, a sheet, a file or a folder looks it up here. Unless a
comment says otherwise, a pattern fits one whole word in lower case, as `names.words_of` gives them.
"""

import re
from typing import Literal, NamedTuple

from hiar.io.signal import Kind

NameRole = Literal["subject", "session", "trial", "label", "split", "sensor", "bookkeeping"]

# Sensors.
KINDS: dict[Kind, str] = {
    "accelerometer": r"(lin|linear|free|user|total|raw)?(acc|acce|accl|accm|accel\w*)|ac+[eé]l[eé]r\w+|gforce"
    r"|\w*beschleunigung\w*|versnelling|ускорени\w+|акселерометр|\w*加速度\w*",
    "gyroscope": r"gyr|gyrm|g[iy]ro\w*|żyroskop|гироскоп|\w*(陀螺仪|角速度|ジャイロ)\w*|drehrate"
    r"|rotationrate|ang(ular)?(vel|velocity|rate|speed)",
    "magnetometer": r"mag|magn|magm|magn[eé]t\w+|магнит\w+|\w*磁\w*",
}
# These have three axes too, and some have the units or the size of a motion sensor.
NOT_MOTION = re.compile(
    r"grav(ity)?|orient\w*|quat\w*|euler|attitude|angles?|pos|position|location|gps|force|torque|moment"
    r"|vel|velocity|rotation|gaze|bias|drift|angularacc\w*|mocap|marker"
)
OTHER_SENSOR = re.compile(r"e[mce]g|eda|ppg|bvp|hr|heart\w*|temp\w*|baro\w*|light|pressure|audio|ori|rot")
LINEAR = re.compile(r"lin|linear\w*|lineare?|linéaire|free|user|dynamic|lacm|(lin|free|user)acc\w*")
# Words that tell two sensors of one device apart, rather than two devices.
VARIANT = re.compile(LINEAR.pattern + r"|ln|wr|low|high|noise|wide|range|total|raw|cal|uncal\w*|calibrated")
# Where a sensor is worn, or what holds it.
PLACE = re.compile(
    r"(left|right|l|r)?(wrist|ankle|hip|waist|chest|thigh|(fore|upper)?arm|hand|foot|shank|leg|knee|shin)"
    r"|left|right|back|lumbar|trunk|torso|pelvis|sternum|belt|pocket|head|(smart)?(phone|watch)|glasses"
    r"|earbuds?|imu|sensor|device|node|dev|neck|collar|ear|finger|shoulder|elbow"
)
CLOCK = re.compile(
    r"\w*time(stamps?)?|times|timestamp\w+|(sample)?time(fine|ms|us|ns|s|sec|utc)|stamp|epoch?|elapsed|unix"
    r"|utc|date|datum|clock|zeit\w*|uhrzeit|temps|heure|horodatage|tiempo|tempo|hora|fecha|tijd|tid|aika"
    r"|czas|čas|idő|zaman|время|дата|\w*(时间|時間|時刻|시간)\w*"
)
# Files about the logger, and not about its wearer.
HOUSEKEEPING = re.compile(r"batt(ery)?|rssi|settings?|config(uration)?|calibration|status|diagnostics?")

# Labels.
ACTIVITY = re.compile(
    r"(walk|run|jog|sit|stand|ly|lie|lay|stair|upstair|downstair|cycl|bik|jump|fall|rest|sleep|eat|drink"
    r"|squat|swim|idle|still|wave|punch|lunge|typ|writ|brush|driv|climb|clap|kick|push|pull|lift|throw|shake"
    r"|swipe|circle|flex|curl|plank|row|bench|deadlift|pushup|situp|burpee|stir|pour|cut|wash|cook|turn|hop"
    r"|raise|nod|bend|reach|stretch|swing|tap|clench|grasp|shrug"
    r"|freestyle|\w+stroke|forehand|backhand|serve|static|stationary)(s|\w?ing)?|wlk|ups|dws|std"
    r"|[a-z]{3,}(?<!morn)(?<!even)(?<!train)(?<!test)(?<!record)ing"
)
# Words that say how an activity is done or which side is meant, and that name nothing by themselves.
QUALIFIER = re.compile(
    r"up|down|in|out|on|off|to|left|right|front|back|upper|lower|(for|back)wards?|(up|down)(stairs|hill)"
    r"|fast|slow|normal|brisk|light|medium|heavy|low|high"
)
# Directions that are gestures if they stand alone. Left and right may as well be sensors.
DIRECTION = re.compile(r"up|down|(for|back)wards?|(anti|counter)?clockwise")
# Where a phone is carried. It is in one such place at a time.
CARRIED_IN = re.compile(r"pockets?|(hand)?bag|backpack|jacket|purse")
# Words that tell one person's recordings apart.
OCCASION = re.compile(
    r"(mon|tues|wednes|thurs|fri|satur|sun)day|morning|noon|afternoon|evening|night|pre|post|before|after"
    r"|baseline|retest|first|second|third|(in|out)doors?|lab|home|protocol|optional"
)
# The words of a label file's name that say what it is, and not whose.
OF_LABELS = re.compile(r"labels?|annot|annotations?|groundtruth|ground|truth|events|diary")
# To search for in the name of a file or a sheet. `labelled` and `annotated` are said of samples.
LABEL_FILE = re.compile(r"label(?!l?ed)|annot(?!ated)|elan|boris|audacity|ground.?truth", re.I)
SPLIT = re.compile(r"train(ing)?|test(ing)?|val|valid(ation)?")

_SUBJECT = "subject|subj|sub|sbj|participant|user|person|patient|volunteer|proband|wearer|athlete"
_ANIMAL = "animal|dog|cow|calf|horse|sheep|goat|pig"
_COHORT = "control|healthy|elderly|young|adult|child"
_SESSION = "session|sess|visit"
_TRIAL = "trial|recording|experiment|clip"
# The words that may stand apart from their number in a file's name, as in sub_1.
NUMBERED_WORDS = f"{_SUBJECT}|{_SESSION}|{_TRIAL}|ses|day|rep|take"
_ID = r"( ?(id|name|no|nr|num|number|code))?"

# The patterns for columns fit a whole name, as `names.spelling` gives it. The first that fits counts.
_COLUMNS: tuple[tuple[NameRole, str], ...] = (
    (
        "label",
        r"((atomic|composite|activity|class|true) )?"
        r"(labels?|activity|class|action|gesture|annotation|behaviou?r|atomic|composite|operation|target|gt)"
        r"( (id|name|label|code|type|\d))?"
        r"|act( ?id)?|activities|activityid|classid|ground ?truth|(activity|class) (no|nr|num|number)",
    ),
    (
        "subject",
        rf"({_SUBJECT}|individual|{_ANIMAL}){_ID}|individual local identifier"
        r"|[psu] ?id|(sujeto?|sujeito|soggetto|participante|teilnehmer|versuchsperson)( id)?",
    ),
    ("session", rf"({_SESSION}){_ID}"),
    ("trial", rf"({_TRIAL}){_ID}|(series|exp|file) ?(id|name)|(window|segment|instance) ?id"),
    (
        "sensor",
        r"(sensor|device|stream)( ?(type|name|id))?|type|tag|source|placement|(body )?(position|location)",
    ),
    (
        "bookkeeping",
        r"((logging )?samples?|packet|frame|row|record|seq|sequence)"
        r"( ?(id|no|nr|num|number|count|counter|index))?"
        r"|unnamed \d+|id|idx|index|no|nr|counter"
        r"|(.* )?(status|batt|battery|accuracy|rssi|checksum|button|zone)( .*)?",
    ),
)
# Columns that name each row's sensor if their values take turns, and those that name its channel.
PERHAPS_SENSOR_COLUMN = re.compile(rf"(sensor|device|imu|node|unit|module|tracker){_ID}|id|mac|address")
CHANNEL_COLUMN = re.compile(r"(axis|channel|variable|signal|measurement|metric|field|key)( (name|id))?")
PERSONAL_COLUMN = re.compile(r"(body )?(age|sex|gender|weight|height|mass|bmi|handedness)( \w+)?")
# The LIKE patterns are searched for in a column's name. They tip the balance where its values leave a doubt.
LIKE_A_LABEL = re.compile(
    r"\b(label|class|activit|exercise|workout|posture|pose|task|state|phase|stage|mode\b|movement|motion"
    r"|condition|event|marker|categor|gesture|action|style|stroke|terrain|behavio|type|tag)"
)
# The step of a procedure, and no step count.
STEP_COLUMN = re.compile(rf"((sub|work|process|task|recipe) ?)?step{_ID}")
LIKE_A_COUNTER = re.compile(r"\b(sample|packet|frame|index|seq)")
LIKE_A_MEASUREMENT = re.compile(
    r"\b(temp|light|lux|illum|hr\b|heart|pulse|bpm|spo|rr\b|ibi\b|resp|step|press|baro|alt|humid|eda\b|gsr\b"
    r"|prox|dist|speed|cadence|power|lat\b|latitude|lon|roll|pitch|yaw|azimuth|head|bear|course|angle|e[mce]g"
    r"|ppg|ch\b|chan|adc|analog|fsr|force|load|volt|sound|noise|q[wxyz]?\b|quat|w\b)"
)

_NUMBER = r"[-_ .]?\d+[a-z]?"
_TOKENS: tuple[tuple[NameRole, bool, str], ...] = (
    ("subject", True, rf"({_SUBJECT}|{_ANIMAL}|{_COHORT}|part|vp|p){_NUMBER}"),
    ("session", True, rf"({_SESSION}|ses|day|week){_NUMBER}|20\d\d-?[01]\d-?[0-3]\d.*"),
    (
        "trial",
        True,
        rf"({_TRIAL}|rep|repetition|take|attempt|exp|rec|sample|seq|sequence|event|file){_NUMBER}",
    ),
    ("split", True, SPLIT.pattern),
    ("subject", False, rf"(s|u|id){_NUMBER}"),
    ("trial", False, rf"(t|r|run|set){_NUMBER}"),
    ("label", False, rf"(a|act|activity|class|gesture|g|exercise|ex){_NUMBER}"),
)


class Meaning(NamedTuple):
    """What a token names. `subject3` is `certain`, and `s3` is not."""

    role: NameRole
    certain: bool


def column_role(spelling: str) -> NameRole | None:
    """What a column of this name holds, such as `subject` for `participant id`."""
    return next((role for role, pattern in _COLUMNS if re.fullmatch(pattern, spelling)), None)


def token_meaning(token: str) -> Meaning | None:
    """What a part of a path, a sheet's name or a cell names, such as `p03`, `Trial_2` or `train`."""
    fitting = (Meaning(role, certain) for role, certain, x in _TOKENS if re.fullmatch(x, token, re.I))
    return next(fitting, None)
