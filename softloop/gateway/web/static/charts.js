// The look of every chart.

const INK = "#1f2327", SOFT = "#555c64", GRID = "#d5d8db";

export const PENS = {
  measurement: { stroke: INK, width: 1.75 },
  setpoint: { stroke: "#44607d", width: 1.5, dash: [7, 4] },
  output: { stroke: "#8d959d", width: 1.25 },
};

export const axis = (options = {}) => ({
  stroke: SOFT,
  font: "12px system-ui, sans-serif",
  grid: { stroke: GRID, width: 1 },
  ticks: { show: false },
  ...options,
});

// A chart that follows the width of its container.
export function chart(container, options, data) {
  const series = options.series.map((pen) => ({ points: { show: false }, ...pen }));
  const plot = new uPlot({ width: container.clientWidth || 600, ...options, series }, data, container);
  const observer = new ResizeObserver(() => {
    if (container.clientWidth) plot.setSize({ width: container.clientWidth, height: options.height });
  });
  observer.observe(container);
  (plot.hooks.destroy ??= []).push(() => observer.disconnect());
  return plot;
}
