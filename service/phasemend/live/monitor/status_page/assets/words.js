// What the page's terms mean, for a reader who is no geodesist.

// Worst first, which is also the order in which the list starts.
export const HEALTH = {
  down: "Not connected to its source.",
  stale: "Connected, but epochs have stopped coming.",
  moving: "The antenna is moving.",
  flagging: "So many slips cannot be repaired that users keep losing their ambiguities.",
  warning: "Epochs are arriving, but something needs attention.",
  waiting: "Connected, and waiting for the first epoch.",
  unchecked: "Forwarded as it comes: no phase in this stream can be checked. Slips need MSM4 to MSM7.",
  ok: "Epochs are arriving and being checked.",
  standby: "Another copy of the service publishes this station. This one takes over if that stops.",
  finished: "The recording has been played to its end.",
};

// Why a slip was flagged and not repaired: `REASONS` of gnss/events.py.
export const REASONS = {
  ambiguous: "The likeliest whole number of cycles is not certain enough.",
  misfit: "The jump is not a whole number of cycles.",
  young: "Too little is known of this signal yet to predict it.",
  half_cycle: "The receiver says that the phase may be half a cycle off.",
  gap: "The signal was away for too long.",
  range_step: "The codes jumped with the phases, so this may be no slip.",
  bad_codes: "The satellite's codes were too poor to check against.",
  common_jump: "All of the station's phases jumped against its codes.",
  field_overflow: "The repaired phase does not fit into the RTCM message.",
  sent_unchecked: "The phase had already been sent without a check.",
  self_check: "This station's own check has shown that repairs over such a gap cannot be trusted.",
  time_went_back: "The stream's time went back, so some programs missed this signal's last restart.",
  whole_satellite: "Another signal of this satellite was flagged, and flag_scope restarts them all.",
};
