//! The races as a bar chart.

use crate::contest::Race;

const WIDTH: usize = 960;
const COLUMNS: usize = 3;
const BAR_PITCH: usize = 20;
const PANEL_HEIGHT: usize = 7 * BAR_PITCH + 44;
const LONGEST_BAR: f64 = 180.0;

/// A panel for each race, each on a scale of its own.
pub fn draw(races: &[Race]) -> String {
    let height = 30 + races.len().div_ceil(COLUMNS) * PANEL_HEIGHT;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' \
         font-family='sans-serif' font-size='13' fill='#222'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='12' y='20' fill='#555'>Seconds; shorter is better. dhtfs and Garage keep three \
         copies, restic ×3 too, and the others one.</text>\n"
    );
    for (index, race) in races.iter().enumerate() {
        let x = 12 + index % COLUMNS * WIDTH / COLUMNS;
        let y = 50 + index / COLUMNS * PANEL_HEIGHT;
        svg += &format!(
            "<text x='{x}' y='{y}' font-weight='bold'>{}</text>\n",
            race.title
        );
        let slowest = race.seconds.iter().fold(0.0, |most, (_, s)| s.max(most));
        for (rank, (tool, seconds)) in race.seconds.iter().enumerate() {
            let left = x + 68;
            let top = y + 10 + rank * BAR_PITCH;
            let length = LONGEST_BAR * seconds / slowest;
            let baseline = top + 12;
            let colour = if rank == 0 { "#1565c0" } else { "#b0b7bd" };
            svg += &format!(
                "<text x='{x}' y='{baseline}'>{tool}</text>\
                 <rect x='{left}' y='{top}' width='{length:.0}' height='15' fill='{colour}'/>\
                 <text x='{:.0}' y='{baseline}'>{seconds:.2}</text>\n",
                left as f64 + length + 6.0,
            );
        }
    }
    svg + "</svg>\n"
}
