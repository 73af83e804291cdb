//! Draws horizontal bars as SVG.

const WIDTH: u32 = 680;
const BARS_LEFT: u32 = 160;
const MAX_BAR_LEN: f64 = 430.0;
const ROW: u32 = 24;
// These colours are readable on both a light and a dark background.
const TEXT: &str = "#737c87";
const HIGHLIGHT: &str = "#2f81f7";
const PLAIN: &str = "#9aa3ad";

pub struct Panel {
    pub title: &'static str,
    pub unit: &'static str,
    pub bars: Vec<Bar>,
}

pub struct Bar {
    pub label: &'static str,
    pub value: f64,
    pub highlighted: bool,
}

pub fn draw(panels: &[Panel]) -> String {
    let mut shapes = String::new();
    let mut y = 0;
    for Panel { title, unit, bars } in panels {
        y += ROW;
        shapes += &format!("<text x='8' y='{y}' font-weight='bold'>{title}</text>\n");
        y += 4;
        let largest = bars.iter().map(|bar| bar.value).fold(f64::EPSILON, f64::max);
        for Bar { label, value, highlighted } in bars {
            y += ROW;
            let length = (value / largest * MAX_BAR_LEN).round() as u32;
            let colour = if *highlighted { HIGHLIGHT } else { PLAIN };
            let top = y - 13;
            let label_x = BARS_LEFT - 10;
            let value_x = BARS_LEFT + length + 8;
            shapes += &format!(
                "<text x='{label_x}' y='{y}' text-anchor='end'>{label}</text>\n\
                 <rect x='{BARS_LEFT}' y='{top}' width='{length}' height='16' fill='{colour}'/>\n\
                 <text x='{value_x}' y='{y}'>{value:.1}{unit}</text>\n"
            );
        }
        y += 16;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{y}' \
         viewBox='0 0 {WIDTH} {y}'>\n\
         <g font-family='sans-serif' font-size='14' fill='{TEXT}'>\n{shapes}</g>\n</svg>\n"
    )
}
