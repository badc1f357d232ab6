import { data, Form } from "react-router";
import { changeShop, readShop } from "../shop.server.js";

export function loader({ params: { id } }) {
  const price = readShop()[id];
  if (price === undefined) throw data("No such product", { status: 404 });
  return { id, price };
}

export async function action({ params: { id }, request }) {
  changeShop({ [id]: Number((await request.formData()).get("price")) });
  return { saved: true };
}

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
