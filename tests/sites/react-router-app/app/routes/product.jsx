import { data, Form } from "react-router";
import { changeShop, readShop } from "../shop.server.js";

function findProduct(id) {
  const price = readShop()[id];
  if (price === undefined) throw data("No such product", { status: 404 });
  return { id, price };
}

const savePrice = (id, price) => changeShop({ [id]: Number(price) });

// As in docs/react-router.md.
export async function loader({ params }) {
  const headers = { "Cache-Groups": `"product-${params.id}"` };
  return data(await findProduct(params.id), { headers });
}

export async function action({ params, request }) {
  await savePrice(params.id, (await request.formData()).get("price"));
  const headers = { "Cache-Group-Invalidation": `"products", "product-${params.id}"` };
  return data({ saved: true }, { headers });
}

export const headers = ({ loaderHeaders, actionHeaders }) => new Headers([...loaderHeaders, ...actionHeaders]);

export default function Product({ loaderData: { id, price }, actionData }) {
  return (
    <>
      <h1>{`Product ${id} costs ${price}`}</h1>
      <Form method="post">
        <input name="price" aria-label="Price" />
        <button type="submit">Save</button>
      </Form>
      {actionData?.saved && <p id="saved">Saved</p>}
    </>
  );
}
