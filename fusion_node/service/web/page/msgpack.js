// Reads the MessagePack that a node writes. The history comes so, since the node then need not decode it.

const texts = new TextDecoder();

export function decodeAll(buffer) {
  const view = new DataView(buffer);
  let at = 0;
  const take = (size) => (at += size) - size;
  const unsigned = (size) => Number(view[size === 8 ? "getBigUint64" : `getUint${8 * size}`](take(size)));
  const signed = (size) => Number(view[size === 8 ? "getBigInt64" : `getInt${8 * size}`](take(size)));
  const text = (size) => texts.decode(new Uint8Array(buffer, take(size), size));
  const list = (size) => Array.from({ length: size }, next);
  const map = (size) => Object.fromEntries(Array.from({ length: size }, () => [next(), next()]));

  function next() {
    const mark = view.getUint8(at++);
    if (mark === 0xcb) return view.getFloat64(take(8));
    if (mark < 0x80 || mark >= 0xe0) return view.getInt8(at - 1);
    if (mark < 0x90) return map(mark & 15);
    if (mark < 0xa0) return list(mark & 15);
    if (mark < 0xc0) return text(mark & 31);
    if (mark <= 0xc3) return [null, null, false, true][mark - 0xc0];
    if (mark >= 0xcc && mark <= 0xcf) return unsigned(1 << (mark - 0xcc));
    if (mark >= 0xd0 && mark <= 0xd3) return signed(1 << (mark - 0xd0));
    if (mark >= 0xd9 && mark <= 0xdb) return text(unsigned(1 << (mark - 0xd9)));
    if (mark === 0xdc || mark === 0xdd) return list(unsigned(2 << (mark - 0xdc)));
    if (mark === 0xde || mark === 0xdf) return map(unsigned(2 << (mark - 0xde)));
    throw new Error(`a node writes no MessagePack of the type ${mark}`);
  }

  const values = [];
  while (at < buffer.byteLength) values.push(next());
  return values;
}
