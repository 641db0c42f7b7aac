// Whatever comes from the daemon is set as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

// Setting the same text again would make a screen reader repeat it, and would drop a selection.
export function showText(id, text) {
  const node = byId(id);
  if (node.textContent !== text) node.textContent = text;
  node.hidden = !text;
}

// Likewise: an unchanged child stays, so that a link can be tapped and a figure copied.
export function showChildren(id, children) {
  update(byId(id), children);
}

function update(parent, children) {
  if (parent.childNodes.length !== children.length) return parent.replaceChildren(...children);
  children.forEach((child, index) => {
    const shown = parent.childNodes[index];
    if (child.cloneNode().isEqualNode(shown.cloneNode())) update(shown, [...child.childNodes]);
    else shown.replaceWith(child);
  });
}

// A value is a text, or a text and a remark. An entry without one is left out.
export function showList(id, entries) {
  const rows = Object.entries(entries)
    .map(([name, value]) => [name, ...[value].flat()])
    .filter(([, text]) => text)
    .flatMap(([name, text, remark]) => [
      element("dt", "", name),
      element("dd", "", text, remark && element("small", "", remark)),
    ]);
  showChildren(id, rows);
}

export function placed(className, from, to = from) {
  const node = element("div", className);
  node.style.left = `${100 * from}%`;
  if (to > from) node.style.width = `${100 * (to - from)}%`;
  return node;
}

export function showPressed(id, key, value) {
  for (const button of byId(id).children) button.ariaPressed = String(button.dataset[key] === value);
}
