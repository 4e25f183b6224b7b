// The look of every chart.

import { el, watch } from "./dom.js";
import { format } from "./format.js";

export const COLOURS = { ink: "#1f2327", soft: "#555c64", faint: "#6b737b", grid: "#dadde0", alarm: "#b8271f" };

export const PENS = {
  measurement: { stroke: COLOURS.ink, width: 1.75 },
  setpoint: { stroke: "#44607d", width: 1.5, dash: [7, 4] },
  output: { stroke: "#8d959d", width: 1.25 },
  model: { stroke: "rgb(68 96 125 / .45)", width: 5 },
};

export const axis = (options = {}) => ({
  stroke: COLOURS.soft,
  font: "12px system-ui, sans-serif",
  grid: { stroke: COLOURS.grid, width: 1 },
  ticks: { show: false },
  ...options,
});

export const rightAxis = () => axis({ scale: "output", side: 1, size: 48, grid: { show: false } });

// A chart that follows the size of its container, and ends when that leaves the page.
export function chart(container, options, data, leave) {
  const series = options.series.map((pen) => ({ points: { show: false }, ...pen }));
  const plot = new uPlot({ width: 300, height: 200, ...options, series }, data, container);
  const observer = new ResizeObserver(() => {
    const height = container.clientHeight - plot.root.querySelector(".u-legend").offsetHeight;
    if (container.clientWidth) plot.setSize({ width: container.clientWidth, height });
  });
  observer.observe(container);
  watch(container, () => {}, () => {
    observer.disconnect();
    plot.destroy();
    leave?.();
  });
  return (container.plot = plot);
}

// Curves over seconds from a start. Each is a pen with a `label` and its `values`.
export function curves(title, time, pens) {
  const box = el("div.chart.small", { "data-curves": title });
  const value = (_, number) => (number === null ? "" : format(number));
  const seconds = axis({ size: 26, space: 70, values: (_, ticks) => ticks.map((tick) => `${tick} s`) });
  chart(box, {
    series: [{ label: title, value }, ...pens.map(({ values, ...pen }) => ({ value, ...pen }))],
    scales: { x: { time: false } },
    cursor: { y: false, drag: { x: false } },
    axes: [seconds, axis({ size: 52, space: 26 }), ...(pens.some((pen) => pen.scale) ? [rightAxis()] : [])],
  }, [time, ...pens.map((pen) => pen.values)]);
  return box;
}
