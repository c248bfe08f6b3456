// Building and changing elements. Text is only ever set as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export const chip = (text, tone) => element("span", { class: "chip", "data-tone": tone }, text);

export const link = (href, ...children) => element("a", { href }, ...children);

/** Text that has not changed is left alone, so that it can be selected and is not read out again. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

function setAttributes(target, model) {
  for (const name of target.getAttributeNames()) {
    if (!model.hasAttribute(name)) target.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (name === "style")
      target.style.cssText = value; // The page's policy refuses the attribute.
    else if (target.getAttribute(name) !== value) target.setAttribute(name, value);
  }
}

/** Make the target's children look like these, touching only what differs, so that focus stays. */
export function setChildren(target, children) {
  const old = [...target.childNodes];
  children.forEach((child, place) => {
    if (!old[place]) target.append(child);
    else if (old[place].isEqualNode(child)) return;
    else if (child.tagName && child.tagName === old[place].tagName) {
      setAttributes(old[place], child);
      setChildren(old[place], [...child.childNodes]);
    } else old[place].replaceWith(child);
  });
  for (const extra of old.slice(children.length)) extra.remove();
}

/** A function that runs the job before the next frame, once however often it is called. */
export function oncePerFrame(job) {
  let due = false;
  return () => {
    if (due) return;
    due = true;
    requestAnimationFrame(() => {
      due = false;
      job();
    });
  };
}
